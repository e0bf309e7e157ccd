FactoredNetwork = None

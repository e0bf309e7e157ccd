"""Turning a plant into Markov chains: phases, lumping, the count of states, and independent parts."""

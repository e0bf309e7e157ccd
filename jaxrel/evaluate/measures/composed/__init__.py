"""The measures of a system whose independent parts are solved apart."""

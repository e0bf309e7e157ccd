"""From a described chain and the values of its inputs to measures."""

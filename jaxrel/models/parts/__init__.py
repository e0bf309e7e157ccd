"""What the built-in systems have in common. A model of your own may use these too."""

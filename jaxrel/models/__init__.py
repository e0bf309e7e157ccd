"""The built-in systems, one to a module, and the parts that they share (`jaxrel.models.parts`)."""

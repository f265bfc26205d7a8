"""The kinds of evidence. Each is a module with a subclass of `Layer` and one of `LayerWriter`."""

"""Paths, URIs and catalog names."""

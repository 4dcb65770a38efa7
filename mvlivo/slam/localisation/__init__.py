"""Localisation in a stored map."""

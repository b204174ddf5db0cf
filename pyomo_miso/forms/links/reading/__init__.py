"""Recognise the link form in a model, in any ordinary spelling."""

"""Labelled draws of an account (`labelled`), and of each source against it (`sources`)."""

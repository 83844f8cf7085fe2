"""Checks on migration: its definitions, its reporters, and stocks alone."""

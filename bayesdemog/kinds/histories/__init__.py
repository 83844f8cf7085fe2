"""Histories of people whose state is seen only at some dates."""

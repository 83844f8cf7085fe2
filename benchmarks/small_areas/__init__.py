"""Rates for hundreds of areas: python -m benchmarks.small_areas --help"""

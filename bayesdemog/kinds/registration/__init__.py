"""Registered stocks and flows, and events with known person-years."""

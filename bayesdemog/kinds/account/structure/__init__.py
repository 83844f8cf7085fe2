"""Which counts an account has, and which of them each source measures."""

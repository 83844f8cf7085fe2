"""The demographic account: integer counts that obey the accounting identities."""

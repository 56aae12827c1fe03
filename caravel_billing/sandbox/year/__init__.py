"""A past for the sandbox: months of tenants, billed by the real core before the daemon starts."""

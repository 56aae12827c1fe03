"""The HTTP API and the pay page. They parse, authorise and call below."""

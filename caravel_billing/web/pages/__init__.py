"""What every page shares: templates and their dress, who is signed in, and errors as pages."""

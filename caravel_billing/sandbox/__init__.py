"""Local stand-ins for Stripe, wallets and price sources. Only the CLI and tests import this."""

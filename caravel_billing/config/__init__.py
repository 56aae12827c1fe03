"""The configuration: its keys, where their values come from, and what makes them unfit to run."""

from caravel_billing.config.loading import load_config, parse_config
from caravel_billing.config.sections import Config, Plan

__all__ = ["Config", "Plan", "load_config", "parse_config"]

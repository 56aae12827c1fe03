"""Which history has which of the rare stories. None has two, and most have none."""

from random import Random

# The share of histories that has each.
RARE_STORIES = {"imports": 0.05, "mode_changes": 0.05, "tax_changes": 0.04, "upheavals": 0.05}


def rare_story(seed):
    weights = [*RARE_STORIES.values(), 1 - sum(RARE_STORIES.values())]
    return Random(f"rare {seed}").choices([*RARE_STORIES, None], weights)[0]

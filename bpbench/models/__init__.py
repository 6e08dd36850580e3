"""The registry, the baselines and one builder per paper."""

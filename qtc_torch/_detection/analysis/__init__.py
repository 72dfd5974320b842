"""The analysis that all kinds of damage share: flow, cadence, features and logits."""

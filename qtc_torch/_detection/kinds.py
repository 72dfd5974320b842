"""The kinds of damage, and the labels by which found pixels are known."""

KINDS = ("dirt", "scratches", "dropouts", "impulses", "dead-pixels")
LABELS = (*KINDS, "overlays", "bands")  #: a found pixel holds its kind's place here, counted from 1


def label_of(kind: str) -> int:
    return LABELS.index(kind) + 1

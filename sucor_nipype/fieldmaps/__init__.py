"""The estimators of the B0 field. Whatever its source, a field ends as a `Fieldmap`."""

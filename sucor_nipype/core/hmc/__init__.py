"""The head's motion within a run: a quick survey, exact tracking, and undoing it."""

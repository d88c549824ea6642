"""What each kind of model brings to the workflow, and the catalogue of models."""

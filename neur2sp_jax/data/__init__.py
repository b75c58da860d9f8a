"""Decision samplers, parallel labelling and the dataset on disk."""

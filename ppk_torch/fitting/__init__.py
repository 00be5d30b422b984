"""From a checked sample to a fit: by the paper's model, the default one, or plain regression."""

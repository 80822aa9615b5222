"""Evidence, reweighting and model averaging: what one does with prior and posterior draws."""

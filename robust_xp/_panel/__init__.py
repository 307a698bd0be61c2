"""M and MM fits with absorbed fixed effects, for which no dummy is ever formed."""

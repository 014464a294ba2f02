"""What is worked out from runs: errors, better spaces, balanced fluxes."""

"""Settings: frozen, validated, and made once."""

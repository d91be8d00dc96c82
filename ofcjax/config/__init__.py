"""The keys of a study and their validation; TOML in and out, with line numbers. Nothing here imports JAX."""

"""The TOML file that describes a monitor."""

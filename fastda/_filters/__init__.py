"""The methods that users name. Each is a frozen set of options, and says how it updates."""

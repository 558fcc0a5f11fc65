"""The filters. Each is a frozen set of options, which an `Analysis` binds to buffers."""

"""The usual precoders and the dirty-paper capacity, as plain functions of the channel."""

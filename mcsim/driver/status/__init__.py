"""The command `mcsim status`: report how far a store has got."""

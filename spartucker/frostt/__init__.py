"""The FROSTT collection: what it holds, and how to download it."""

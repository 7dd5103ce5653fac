"""Packs a bundle into blobs, unpacks it again, and caches both forms."""

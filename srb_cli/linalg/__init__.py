"""Dense and coded columns, their products and factorizations. No statistics."""

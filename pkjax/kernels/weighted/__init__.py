"""The moves for rows with large weights, whose cost follows the distinct rows."""

"""All that knows a platform or XLA: dispatch, batching, options and caches."""

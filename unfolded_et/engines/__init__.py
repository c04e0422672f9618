"""Three ways to track a link, each behind `twin.engine.Engine`. They do not import each other."""

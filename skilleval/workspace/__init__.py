"""The throwaway folder, its sandbox and its processes."""

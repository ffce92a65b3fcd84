# Copy to .github/workflows/. The "always" evals block a pull request, and so does an "always" that was not earned.
name: Evals, per pull request

on: pull_request

permissions:
  contents: read

jobs:
  evals:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.12"
      - run: pip install -r requirements-evals.txt

      # It is only read here.
      - uses: actions/cache/restore@v4
        with:
          path: eval-history
          key: eval-history-${{ github.run_id }}
          restore-keys: eval-history-

      - name: Check that every "always" is earned
        shell: python
        run: |
          from skilleval.improve import stability
          from skilleval.store import ResultStore

          unsupported = stability(ResultStore("eval-history").history(), "evals").unsupported
          raise SystemExit("\n".join(map(str, unsupported)) or 0)

      - name: Run the "always" evals
        env:
          ANTHROPIC_API_KEY: ${{ secrets.ANTHROPIC_API_KEY }}
        run: pytest evals --skilleval-model=anthropic/claude-sonnet-4-6

# Copy to .github/workflows/. Every eval runs three times on each model, and the history grows by one run.
name: Evals, nightly

on:
  schedule:
    - cron: "17 2 * * *"
  workflow_dispatch:

permissions:
  contents: read

# Two runs at once would start from the same history, and one would be lost.
concurrency: evals-nightly

jobs:
  evals:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.12"
      # requirements-evals.txt names pytest, pytest-xdist, and skilleval by its path or git URL.
      - run: pip install -r requirements-evals.txt

      # A cache can't be changed, so each run saves a new one, and the prefix finds the latest.
      - uses: actions/cache/restore@v4
        with:
          path: eval-history
          key: eval-history-${{ github.run_id }}-${{ github.run_attempt }}
          restore-keys: eval-history-

      - name: Run every eval
        env:
          RUN_EVALS: "1"
          # A run that is started by hand shows whether a test is ready to check in, and earns no promotion.
          LABEL: ${{ github.event_name == 'schedule' && 'nightly' || 'manual' }}
          ANTHROPIC_API_KEY: ${{ secrets.ANTHROPIC_API_KEY }}
        run: >-
          pytest evals -n 2 --skilleval-attempts=3 --skilleval-store=eval-history --skilleval-label="$LABEL"
          --skilleval-model=anthropic/claude-sonnet-4-6 --skilleval-model=anthropic/claude-haiku-4-5

      # A night with failures belongs in the history most of all.
      - if: always()
        uses: actions/cache/save@v4
        with:
          path: eval-history
          key: eval-history-${{ github.run_id }}-${{ github.run_attempt }}

      - name: Summarise
        if: always()
        shell: python
        run: |
          import os
          from skilleval.improve import stability
          from skilleval.reports import nightly_summary
          from skilleval.store import ResultStore

          history = ResultStore("eval-history").history()
          with open(os.environ["GITHUB_STEP_SUMMARY"], "a", encoding="utf-8") as summary:
              summary.write(nightly_summary(history))
          print(stability(history, "evals"))

      # GitHub drops caches that go unused. Download this copy to promote a test, or to restore the history.
      - if: always()
        uses: actions/upload-artifact@v4
        with:
          name: eval-history
          include-hidden-files: true
          path: |
            eval-history
            evals/logs

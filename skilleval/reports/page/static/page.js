
// The page's controls: the filter, the dialog and copying.

const byId = (id) => document.getElementById(id);
const dialog = byId("detail");
const announce = (words) => (byId("said").textContent = words);
const count = (number) => number.toLocaleString("en");
const ROWS = Number(document.body.dataset.rows);

const lists = [...document.querySelectorAll("[data-list]")].map((card) => {
  const list = { card, rows: [...card.querySelectorAll("[data-entry]")], limit: ROWS, note: make("span") };
  list.button = button("Show more", () => {
    const next = list.matches[list.limit];
    list.limit += 5 * ROWS;
    filter();
    (next.querySelector("a") ?? card.querySelector(".scroll")).focus();
  });
  list.more = card.appendChild(make("div.more", list.note, list.button));
  return list;
});

function filter() {
  const failures = byId("failures").checked;
  const search = byId("search").value.trim().toLowerCase();
  const found = { cases: [0, 0], queries: [0, 0] };
  for (const list of lists) {
    const { list: kind, name = "" } = list.card.dataset;
    const named = name.toLowerCase().includes(search);
    const searched = (row) => named || !found[kind] || row.cells[0].textContent.toLowerCase().includes(search);
    const isMatch = (row) => kind === "runs" || ((!failures || "problem" in row.dataset) && searched(row));
    list.matches = list.rows.filter(isMatch);
    const shown = new Set(list.matches.slice(0, list.limit));
    for (const row of list.rows) if (row.hidden === shown.has(row)) row.hidden = !row.hidden;
    list.card.hidden = !shown.size && list.card.parentElement.querySelectorAll(".card").length > 1;
    list.more.hidden = shown.size === list.rows.length;
    list.button.hidden = shown.size === list.matches.length;
    list.note.textContent = `${count(shown.size)} of ${count(list.rows.length)} ${kind} shown`;
    if (found[kind]) found[kind] = [found[kind][0] + list.matches.length, found[kind][1] + list.rows.length];
  }
  const counts = Object.entries(found).filter(([, [, all]]) => all);
  const words = counts.map(([kind, [some, all]]) => `${count(some)} of ${count(all)} ${kind}`).join(" and ");
  announce((failures || search) && words ? `${words} match.` : "");
}

function present(title, subtitle, buttons, view) {
  const heading = make("h2", title);
  heading.id = "detail-title";
  const body = make("div.body", view);
  body.tabIndex = 0;
  const close = button("Close", () => dialog.close());
  dialog.replaceChildren(make("header", make("div", heading, make("small", subtitle)), buttons, close), body);
  if (!dialog.open) dialog.showModal();
  body.focus();
}

// Opening a result puts its link in the address bar, so that it can be shared.
function openResult(hash, pressed) {
  const [, kind, number] = /^#(case|query)-(\d+)$/.exec(hash) ?? [];
  const result = kind && data()[kind][number];
  if (!result) return false;
  const links = lists.flatMap((list) => list.matches.flatMap((row) => [...row.querySelectorAll(`a[href^="#${kind}-"]`)]));
  const here = links.findIndex((link) => link.hash === hash);
  const steps = Object.entries({ Previous: here - 1, Next: here + 1 }).map(([label, index]) => {
    const step = button(label, () => openResult(links[index].hash, label));
    step.disabled = !links[index];
    return step;
  });
  const title = [badge(result.status), " ", text(result.title), tags(result.stale ? ["stale"] : [])];
  present(title, text(result.subtitle), steps, (kind === "case" ? caseView : queryView)(result));
  steps.find((step) => step.textContent === pressed)?.focus();
  setAddress(hash);
  return true;
}

function setAddress(hash) {
  try {
    history.replaceState(null, "", location.href.split("#")[0] + hash);
  } catch {
    // A sandboxed frame, as some CI systems show artifacts in, may not change its address.
  }
}

async function copy() {
  const markdown = JSON.parse(byId("markdown").textContent);
  try {
    await navigator.clipboard.writeText(markdown);
    announce("Copied as Markdown.");
  } catch {
    const area = make("textarea", markdown);
    area.readOnly = true;
    area.ariaLabel = "Markdown";
    present("Copy as Markdown", "The browser did not allow copying. The text is selected for you to copy.", [], area);
    area.focus();
    area.select();
  }
}

byId("controls").hidden = false;
byId("failures").addEventListener("change", filter);
byId("search").addEventListener("input", filter);
byId("copy").addEventListener("click", copy);
dialog.addEventListener("close", () => dialog.open || setAddress(""));
dialog.addEventListener("mousedown", (event) => event.target === dialog && dialog.close());
document.addEventListener("click", (event) => {
  const link = event.target.closest("a");
  if (link && !(event.ctrlKey || event.metaKey || event.shiftKey) && openResult(link.hash)) event.preventDefault();
});
window.addEventListener("hashchange", () => openResult(location.hash));
filter();
openResult(location.hash);

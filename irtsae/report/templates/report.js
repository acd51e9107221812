"use strict";
// Finding and sorting in the tables. The report reads and prints whole without this.
const plain = (text) => text.normalize("NFD").replace(/\p{M}/gu, "").toLowerCase();
const alphabet = new Intl.Collator(undefined, { numeric: true, sensitivity: "base" });
const make = (tag, properties) => Object.assign(document.createElement(tag), properties);

function addSorting(table) {
  const headings = [...table.tHead.rows[0].cells], body = table.tBodies[0];
  for (const heading of headings.filter((cell) => !cell.matches(".axis"))) {
    const numeric = !heading.matches(".text");
    // Chromium prints a real button only once, and not in the headings of later pages.
    const button = make("span", { textContent: heading.textContent, title: "Sort", role: "button", tabIndex: 0 });
    heading.replaceChildren(button);
    button.addEventListener("keydown", (event) => {
      if (!["Enter", " "].includes(event.key)) return;
      event.preventDefault();
      button.click();
    });
    button.addEventListener("click", () => {
      const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
      for (const other of headings) other.removeAttribute("aria-sort");
      heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
      const entries = [...body.rows].map((row) => {
        const text = row.cells[heading.cellIndex].textContent;
        const key = numeric ? parseFloat(text.replaceAll(",", "")) : text;
        return { row, key, empty: numeric ? Number.isNaN(key) : !key };
      });
      const compare = numeric ? (a, b) => a - b : alphabet.compare;
      entries.sort((a, b) => a.empty - b.empty || sign * compare(a.key, b.key) || 0);
      body.replaceChildren();
      for (const { row } of entries) body.append(row);
      table.parentElement.scrollTop = 0;
    });
  }
}

function addSearch(table) {
  const region = table.parentElement, rows = [...table.tBodies[0].rows];
  const label = `Find in ${region.getAttribute("aria-label")}`;
  const box = make("input", { type: "search", placeholder: "Find a name or code", ariaLabel: label });
  const count = make("output"), bar = make("p", { className: "find" });
  const all = rows.length.toLocaleString("en");
  let texts;
  box.addEventListener("input", () => {
    texts ??= rows.map((row) => plain([...row.querySelectorAll(".text")].map((cell) => cell.textContent).join(" ")));
    const words = plain(box.value).split(/\s+/).filter(Boolean);
    const found = rows.filter((row, k) => !(row.hidden = !words.every((word) => texts[k].includes(word))));
    count.value = words.length ? `${found.length.toLocaleString("en")} of ${all} rows have “${box.value}”` : `${all} rows`;
    bar.classList.toggle("filtered", words.length > 0);
    region.scrollTop = 0;
  });
  count.value = `${all} rows`;
  bar.append(box, count);
  region.before(bar);
}

for (const table of document.querySelectorAll("table")) {
  if (table.tBodies[0].rows.length > 1) addSorting(table);
  if (table.parentElement.matches(".long")) addSearch(table);
}

let folded = [...document.querySelectorAll("details")];
const fold = () => folded.forEach((details) => (details.open = false));
fold();
addEventListener("afterprint", fold);
addEventListener("beforeprint", () => {
  folded = [...document.querySelectorAll("details:not([open])")];
  folded.forEach((details) => (details.open = true));
});

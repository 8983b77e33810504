"use strict";

for (const viewer of document.querySelectorAll(".viewer")) {
  const slider = viewer.querySelector("input");
  if (!slider) continue;
  const labels = viewer.dataset.labels.split("|");
  const panels = [...viewer.querySelectorAll(".panel")].map((panel) => {
    const image = panel.querySelector("img");
    // The plane that is shown at first is stored only in the image itself.
    return { image, planes: JSON.parse(panel.querySelector("script").textContent).map((uri) => uri || image.src) };
  });
  slider.addEventListener("input", () => {
    viewer.querySelector("output").textContent = labels[slider.value];
    for (const { image, planes } of panels) image.src = planes[slider.value];
  });
}

function sortKey(cell) {
  if (!("value" in cell.dataset)) return cell.textContent;
  const number = parseFloat(cell.dataset.value);
  return Number.isNaN(number) ? -Infinity : number;
}

for (const table of document.querySelectorAll("table.sortable")) {
  const headings = [...table.tHead.rows[0].cells];
  headings.forEach((heading, column) =>
    heading.addEventListener("click", () => {
      const before = heading.getAttribute("aria-sort");
      const falling = before ? before === "ascending" : heading.classList.contains("n");
      const rows = [...table.tBodies[0].rows].map((row) => ({ row, key: sortKey(row.cells[column]) }));
      rows.sort((a, b) => ((a.key > b.key) - (a.key < b.key)) * (falling ? -1 : 1));
      table.tBodies[0].append(...rows.map(({ row }) => row));
      for (const other of headings) other.removeAttribute("aria-sort");
      heading.setAttribute("aria-sort", falling ? "descending" : "ascending");
    }),
  );
}

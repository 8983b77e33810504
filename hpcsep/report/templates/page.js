"use strict";

for (const viewer of document.querySelectorAll(".viewer")) {
  const slider = viewer.querySelector(".slider input");
  if (!slider) continue;
  const panels = [...viewer.querySelectorAll("script.images")].map((script) => {
    const image = script.parentElement.querySelector("img");
    // The plane that is shown at first is stored only in the image itself.
    return { image, planes: JSON.parse(script.textContent).map((uri) => uri || image.src) };
  });
  // A split may have fewer tested planes than the slider has positions, and then stays at its last.
  const chosen = (list) => list[Math.min(slider.value, list.length - 1)];
  slider.addEventListener("input", () => {
    for (const { image, planes } of panels) image.src = chosen(planes);
    for (const element of viewer.querySelectorAll("[data-labels]")) {
      (element.querySelector("output") ?? element).textContent = chosen(element.dataset.labels.split("|"));
    }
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

const command = document.querySelector("#inspect-command");
if (command) {
  const copy = command.nextElementSibling;
  for (const row of document.querySelectorAll("#worst-scans tbody tr")) {
    const choose = () => {
      document.querySelector("#worst-scans .chosen").classList.remove("chosen");
      row.classList.add("chosen");
      command.textContent = row.dataset.command;
      copy.textContent = "Copy";
    };
    row.addEventListener("click", choose);
    row.addEventListener("keydown", (event) => event.key === "Enter" && choose());
  }
  copy.addEventListener("click", async () => {
    // Where the browser refuses the clipboard, the text stays selected for the reader to copy.
    getSelection().selectAllChildren(command);
    try {
      await navigator.clipboard.writeText(command.textContent);
      copy.textContent = "Copied";
    } catch {
      copy.textContent = "Press Ctrl+C";
    }
  });
}

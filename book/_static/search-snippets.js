// A search result quotes the page's prose, without its menus, code or TeX.
document.addEventListener("DOMContentLoaded", () => {
  if (typeof Search === "undefined") return;
  Search.htmlToText = (html, anchor) => {
    const page = new DOMParser().parseFromString(html, "text/html").querySelector("article.bd-article");
    const part = (anchor && page.querySelector(`[id="${anchor.slice(1)}"]`)) || page;
    part.querySelectorAll("h1, .headerlink, summary, .cell, .theory-source, pre").forEach((e) => e.remove());
    part.querySelectorAll(".math").forEach((formula) => formula.replaceWith("…"));
    return part.textContent.replace(/\s+/g, " ");
  };
});

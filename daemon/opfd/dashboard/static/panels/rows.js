// A list whose rows are changed in place, so that focus and scrolling survive each update. It holds a
// screenful or two, and more on request. It is one stop for the Tab key; arrow keys move along it.

import { button, make, setText } from "../dom.js";
import { number } from "../format.js";

const PAGE = 50;
const ORDERS = { 1: "ascending", "-1": "descending" };
const COLLATOR = new Intl.Collator("en", { numeric: true }); // "Unit 9" comes before "Unit 10"

export class Rows {
  #rows = new Map(); // by key: {element, fill, item}
  #items = [];
  #limit = PAGE;
  #stop = null;
  #order = null; // {value, sign}, once a column is chosen

  // `build()` returns a new row's {element, fill(item)}; `open(item)` answers a click or Enter.
  constructor(list, { key, build, open }) {
    Object.assign(this, { list, key, build, open });
    this.empty = make("p", "empty");
    this.more = button("", () => {
      this.#limit += 4 * PAGE;
      this.show(this.#items);
    });
    this.more.className = "more";
    list.after(this.empty, this.more);
    list.addEventListener("keydown", (event) => this.#onKey(event));
    list.addEventListener("focusin", ({ target }) => this.#moveStop(target.closest(".row")));
  }

  // Fills `heading` with a button for each column of {title: value(item)}. A press sorts the rows upwards by
  // that value, the next downwards, and the third as they come.
  sortBy(heading, columns) {
    const buttons = Object.entries(columns).map(([title, value]) =>
      button(title, () => {
        const sign = this.#order?.value !== value ? 1 : this.#order.sign > 0 ? -1 : 0;
        this.#order = sign ? { value, sign } : null;
        for (const each of buttons) {
          const order = each.textContent === title && sign ? ORDERS[sign] : "";
          each.dataset.order = order;
          each.ariaLabel = `Sort by ${each.textContent}${order && `, now ${order}`}`;
        }
        this.show(this.#items, this.empty.textContent);
        this.list.parentElement.scrollTop = 0;
      }),
    );
    for (const each of buttons) each.ariaLabel = `Sort by ${each.textContent}`;
    heading.append(...buttons);
  }

  show(items, whenEmpty = "") {
    this.#items = items;
    if (this.#order) items = sorted(items, this.#order);
    const hadFocus = this.list.contains(document.activeElement) && document.activeElement;
    const stopIndex = [...this.list.children].indexOf(this.#stop);
    const shown = new Map(items.slice(0, this.#limit).map((item) => [this.key(item), item]));
    for (const [key, { element }] of this.#rows) {
      if (!shown.has(key) && this.#rows.delete(key)) element.remove();
    }
    let next = this.list.firstElementChild;
    for (const [key, item] of shown) {
      const row = this.#rows.get(key) ?? this.#add(key);
      row.item = item;
      row.fill(item);
      if (row.element === next) next = next.nextElementSibling;
      else this.list.insertBefore(row.element, next);
    }
    // Someone who comes to the list starts at its head, where the gravest row is now.
    if (!hadFocus && !document.querySelector("dialog[open]")) this.#moveStop(this.list.firstElementChild);
    else if (!this.#stop?.isConnected) this.#moveStop(this.list.children[Math.min(Math.max(stopIndex, 0), shown.size - 1)]);
    if (hadFocus && (hadFocus !== document.activeElement || hadFocus.hidden)) {
      (hadFocus.isConnected && !hadFocus.hidden ? hadFocus : this.#stop)?.focus({ preventScroll: true });
    }
    setText(this.empty, whenEmpty);
    this.empty.hidden = items.length > 0;
    setText(this.more, `Show more (${number(items.length - shown.size)} left)`);
    this.more.hidden = items.length <= this.#limit;
  }

  focus() {
    this.list.firstElementChild?.focus();
  }

  #add(key) {
    const row = this.build();
    row.element.classList.add("row");
    row.element.setAttribute("role", "listitem");
    row.element.addEventListener("click", () => this.open(row.item));
    setReachable(row.element, false);
    this.#rows.set(key, row);
    return row;
  }

  #moveStop(element) {
    if (element === this.#stop) return;
    if (this.#stop) setReachable(this.#stop, false);
    this.#stop = element;
    if (element) setReachable(element, true);
  }

  #onKey(event) {
    const row = event.target.closest(".row");
    if (event.key === "Enter" && event.target === row) return row.click();
    const { firstElementChild: Home, lastElementChild: End } = this.list;
    const target = { ArrowDown: row.nextElementSibling, ArrowUp: row.previousElementSibling, Home, End }[event.key];
    if (!target) return;
    event.preventDefault();
    target.focus();
  }
}

// What has no value comes last, either way.
function sorted(items, { value, sign }) {
  const pairs = items.map((item) => [value(item), item]);
  const compare = ([a], [b]) =>
    typeof a === "string" ? sign * COLLATOR.compare(a, b) : Number.isNaN(a) - Number.isNaN(b) || sign * (a - b) || 0;
  return pairs.sort(compare).map(([, item]) => item);
}

function setReachable(row, reachable) {
  for (const element of [row, ...row.querySelectorAll("button")]) element.tabIndex = reachable ? 0 : -1;
}

// A row of plain cells, for `build`: `texts(item)` gives their texts, and `isCurrent(item)` marks it.
export function textRow(classNames, texts, isCurrent = () => false) {
  const cells = classNames.map((className) => make("span", className));
  const element = make("div", "", ...cells);
  const fill = (item) => {
    const all = texts(item);
    all.forEach((text, k) => setText(cells[k], text));
    element.title = all.join("  ");
    element.setAttribute("aria-current", isCurrent(item));
  };
  return { element, fill };
}

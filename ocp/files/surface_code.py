"""What `Surface` does, in the exported programs' languages. Tables are flat, with the last axis running fastest."""

PYTHON = """def _interpolate(point, order, axes, table):
    terms = [(0, 1.0)]
    for at, nodes in _builtins.zip(point, axes):
        at, count = _builtins.min(_builtins.max(at, nodes[0]), nodes[-1]), _builtins.len(nodes)
        cell = low = high = _bisect.bisect_right(nodes, at) - 1
        while low > 0 and cell - low < order and nodes[low - 1] < nodes[low]:
            low -= 1
        while high < count - 1 and high - cell < order and nodes[high + 1] > nodes[high]:
            high += 1
        first = _builtins.max(_builtins.min(cell + 1 - order // 2, high + 1 - order), low)
        rows = _builtins.range(first, _builtins.min(first + order, high + 1))
        weights = [_math.prod((at - nodes[j]) / (nodes[i] - nodes[j]) for j in rows if j != i) for i in rows]
        terms = [(k * count + i, w * weight) for k, w in terms for i, weight in _builtins.zip(rows, weights)]
    return _builtins.sum(table[k] * w for k, w in terms)
"""

MATLAB = """
function value = evaluate(order, axes, table, turn, point, time)
  time = [time, {axes{1}(1)}];
  point = [{turn(time{1})}, point];
  value = zeros(size(point{1} + point{2} + point{end}));
  for n = 1:numel(value)
    places = 0; terms = 1;
    for a = 1:numel(axes)
      nodes = axes{a};
      given = point{a} + zeros(size(value));
      at = min(max(given(n), nodes(1)), nodes(end));
      here = find(nodes <= at, 1, 'last');
      twice = find(nodes(1:end - 1) == nodes(2:end));
      low = max([1, twice(twice < here) + 1]);
      high = min([numel(nodes), twice(twice >= here)]);
      first = max(min(here + 1 - order / 2, high + 1 - order), low);
      near = first:min(first + order - 1, high);
      weights = zeros(size(near)) + 1;
      for j = near
        weights(near ~= j) = weights(near ~= j) .* (at - nodes(j)) ./ (nodes(near(near ~= j)) - nodes(j));
      end
      places = places(:) * numel(nodes) + near - 1;
      terms = terms(:) * weights;
    end
    entries = table(places(:) + 1);
    value(n) = entries(:)' * terms(:);
  end
end
"""

R = """  surface <- function(order, axes, table, turn) function(t, ...) mapply(function(...) {
    point <- c(...); places <- 0; terms <- 1
    for (a in seq_along(axes)) {
      nodes <- axes[[a]]
      at <- min(max(point[a], nodes[1]), nodes[length(nodes)])
      here <- findInterval(at, nodes)
      twice <- which(diff(nodes) == 0)
      low <- max(1, twice[twice < here] + 1)
      high <- min(length(nodes), twice[twice >= here])
      first <- max(min(here + 1 - order / 2, high + 1 - order), low)
      near <- first:min(first + order - 1, high)
      weights <- sapply(near, function(i) prod((at - nodes[near[near != i]]) / (nodes[i] - nodes[near[near != i]])))
      places <- outer(places * length(nodes), near - 1, "+")
      terms <- outer(terms, weights)
    }
    sum(table[as.vector(places) + 1] * as.vector(terms))
  }, turn(t), ...)
"""

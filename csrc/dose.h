// The product of a centred kernel with the centred energy kernel of a dose, as `Pairs::dosed` states it.
#pragma once

#include "formulas.h"

namespace torchcfd::TORCHCFD_ISA {

// One cell of a tile: a row against one vector of a panel.
template <class T>
struct DoseCell {
    enum Column { u, dose, w, t };
    const T *row, *panel;

    DoseCell(const TilePoints<T>& points, int r, int c)
        : row(points.row[r] + points.width), panel(points.panel + points.width * panel_size<T> + c * lanes<T>) {}

    TORCHCFD_INLINE Vec<T> across(Column k) const { return load(panel + k * panel_size<T>); }
    TORCHCFD_INLINE Vec<T> both(Column k) const { return across(k) + row[k]; }
    TORCHCFD_INLINE Vec<T> of_dose() const { return -(magnitude<T>(across(dose) - row[dose]) + both(w)); }
    TORCHCFD_INLINE Vec<T> entry(Vec<T> value) const { return (value - both(u)) * of_dose() - both(t); }

    // Adds weight times the entry's gradient in the panel's four columns to sums, which lie `tile_vectors` apart.
    TORCHCFD_INLINE void pull(Vec<T> value, Vec<T> weight, Vec<T>* sums) const {
        const Vec<T> centred = weight * (value - both(u));
        sums[u * tile_vectors] -= weight * of_dose();
        sums[dose * tile_vectors] -= centred * Manhattan<T>::direction(across(dose), splat(row[dose]));
        sums[w * tile_vectors] -= centred;
        sums[t * tile_vectors] -= weight;
    }
};

template <class T, class Formula>
TORCHCFD_INLINE void entries(const Formula& formula, const TilePoints<T>& points, bool dosed, Tile<T>& tile) {
    formula.template evaluate<false>(points, tile);
    if (!dosed) return;
    TORCHCFD_EACH_CELL(r, c) tile[r][c] = DoseCell<T>(points, r, c).entry(tile[r][c]);
}

}  // namespace torchcfd::TORCHCFD_ISA

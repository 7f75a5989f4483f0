// The order in which every pdf is scored on every frame, in floats or in 16 bits.
#pragma once

#include <algorithm>

#include "runtime/array.h"
#include "runtime/simd/dispatch.h"

namespace kx {

// Returns (frames, pdfs). The blocks, each of kBlockFrames, share each piece of the model while it
// is in the cache. score(block, first, last, piece) writes a row for each pdf from first to last.
template <class Block, class Score>
Matrix<float> score_by_blocks(int32_t frames, int32_t pdfs, std::vector<Block> blocks,
                              Score score) {
  constexpr int32_t kPdfs = 16;
  Matrix<float> result(frames, pdfs), piece(kPdfs, kBlockFrames);
  const FlushDenormals flush;
  for (int32_t start = 0; start < frames; start += length(blocks) * kBlockFrames) {
    const int32_t count = std::min(length(blocks), (frames - start - 1) / kBlockFrames + 1);
    for (int32_t b = 0; b < count; ++b) blocks[b].move_to(start + b * kBlockFrames);
    for (int32_t first = 0; first < pdfs; first += kPdfs) {
      const int32_t last = std::min(first + kPdfs, pdfs);
      for (int32_t b = 0, t = start; b < count; ++b, t += kBlockFrames) {
        score(blocks[b], first, last, piece.view());
        kernels().transpose(piece.row(0), last - first, std::min(kBlockFrames, frames - t),
                            kBlockFrames, result.row(t) + first, pdfs);
      }
    }
  }
  return result;
}

}  // namespace kx

"""The public API, for type checkers. __init__.py imports the same names lazily."""

from kaldiext._core import KaldiError as KaldiError
from kaldiext._core import TransitionModel as TransitionModel
from kaldiext.criteria.criterion import Criterion as Criterion
from kaldiext.criteria.evaluation import Evaluation as Evaluation
from kaldiext.criteria.evaluation import evaluate as evaluate
from kaldiext.criteria.evaluation import lattice_posteriors as lattice_posteriors
from kaldiext.experiment.decodes.scores import ScoringResult as ScoringResult
from kaldiext.features.pipeline import Features as Features
from kaldiext.features.transform import Transform as Transform
from kaldiext.fmpe.transform import Fmpe as Fmpe
from kaldiext.io.lattice import Arc as Arc
from kaldiext.io.lattice import BestPath as BestPath
from kaldiext.io.lattice import Lattice as Lattice
from kaldiext.io.tables import Table as Table
from kaldiext.io.tables import TableWriter as TableWriter
from kaldiext.io.tables import read_object as read_object
from kaldiext.io.tables import read_table as read_table
from kaldiext.io.tables import write_object as write_object
from kaldiext.lm.mixtures import Perplexity as Perplexity
from kaldiext.models.acoustic import AcousticModel as AcousticModel
from kaldiext.models.diagonal import DiagGmm as DiagGmm
from kaldiext.models.spam import SpamGmm as SpamGmm
from kaldiext.recognition.recognizer import Recognizer as Recognizer
from kaldiext.recognition.results import Mismatch as Mismatch
from kaldiext.recognition.results import Span as Span
from kaldiext.recognition.results import Transcript as Transcript
from kaldiext.recognition.searchers import Aligner as Aligner
from kaldiext.recognition.searchers import Decoder as Decoder
from kaldiext.recognition.searchers import Hypothesis as Hypothesis
from kaldiext.scoring.wer import Errors as Errors
from kaldiext.scoring.wer import count_errors as count_errors
from kaldiext.stages.align.align_fmllr import AlignFmllrOptions as AlignFmllrOptions
from kaldiext.stages.align.align_fmllr import align_fmllr as align_fmllr
from kaldiext.stages.align.align_si import AlignSiOptions as AlignSiOptions
from kaldiext.stages.align.align_si import align_si as align_si
from kaldiext.stages.align.get_train_ctm import GetTrainCtmOptions as GetTrainCtmOptions
from kaldiext.stages.align.get_train_ctm import get_train_ctm as get_train_ctm
from kaldiext.stages.align.make_denlats import MakeDenlatsOptions as MakeDenlatsOptions
from kaldiext.stages.align.make_denlats import make_denlats as make_denlats
from kaldiext.stages.data.combine_data import CombineDataOptions as CombineDataOptions
from kaldiext.stages.data.combine_data import combine_data as combine_data
from kaldiext.stages.data.fix_data_dir import FixDataDirOptions as FixDataDirOptions
from kaldiext.stages.data.fix_data_dir import fix_data_dir as fix_data_dir
from kaldiext.stages.data.split_data import SplitDataOptions as SplitDataOptions
from kaldiext.stages.data.split_data import split_data as split_data
from kaldiext.stages.data.subset_data_dir import SubsetDataDirOptions as SubsetDataDirOptions
from kaldiext.stages.data.subset_data_dir import subset_data_dir as subset_data_dir
from kaldiext.stages.data.validate_data_dir import ValidateDataDirOptions as ValidateDataDirOptions
from kaldiext.stages.data.validate_data_dir import validate_data_dir as validate_data_dir
from kaldiext.stages.decode.decode import DecodeOptions as DecodeOptions
from kaldiext.stages.decode.decode import decode as decode
from kaldiext.stages.decode.decode_fmllr import DecodeFmllrOptions as DecodeFmllrOptions
from kaldiext.stages.decode.decode_fmllr import decode_fmllr as decode_fmllr
from kaldiext.stages.decode.decode_fmmi import DecodeFmmiOptions as DecodeFmmiOptions
from kaldiext.stages.decode.decode_fmmi import decode_fmmi as decode_fmmi
from kaldiext.stages.decode.get_ctm import GetCtmOptions as GetCtmOptions
from kaldiext.stages.decode.get_ctm import get_ctm as get_ctm
from kaldiext.stages.decode.lmrescore import LmrescoreOptions as LmrescoreOptions
from kaldiext.stages.decode.lmrescore import lmrescore as lmrescore
from kaldiext.stages.decode.lmrescore_const_arpa import (
    LmrescoreConstArpaOptions as LmrescoreConstArpaOptions,
)
from kaldiext.stages.decode.lmrescore_const_arpa import lmrescore_const_arpa as lmrescore_const_arpa
from kaldiext.stages.decode.rescore import RescoreOptions as RescoreOptions
from kaldiext.stages.decode.rescore import rescore as rescore
from kaldiext.stages.decode.score_combine import ScoreCombineOptions as ScoreCombineOptions
from kaldiext.stages.decode.score_combine import score_combine as score_combine
from kaldiext.stages.features.compute_cmvn_stats import (
    ComputeCmvnStatsOptions as ComputeCmvnStatsOptions,
)
from kaldiext.stages.features.compute_cmvn_stats import compute_cmvn_stats as compute_cmvn_stats
from kaldiext.stages.features.estimate_vtln import EstimateVtlnOptions as EstimateVtlnOptions
from kaldiext.stages.features.estimate_vtln import estimate_vtln as estimate_vtln
from kaldiext.stages.features.make_fbank import MakeFbankOptions as MakeFbankOptions
from kaldiext.stages.features.make_fbank import make_fbank as make_fbank
from kaldiext.stages.features.make_mfcc import MakeMfccOptions as MakeMfccOptions
from kaldiext.stages.features.make_mfcc import make_mfcc as make_mfcc
from kaldiext.stages.features.make_plp import MakePlpOptions as MakePlpOptions
from kaldiext.stages.features.make_plp import make_plp as make_plp
from kaldiext.stages.features.segment import SegmentOptions as SegmentOptions
from kaldiext.stages.features.segment import segment as segment
from kaldiext.stages.lang.dict_dir_add_pronprobs import (
    DictDirAddPronprobsOptions as DictDirAddPronprobsOptions,
)
from kaldiext.stages.lang.dict_dir_add_pronprobs import (
    dict_dir_add_pronprobs as dict_dir_add_pronprobs,
)
from kaldiext.stages.lang.format_lm import FormatLmOptions as FormatLmOptions
from kaldiext.stages.lang.format_lm import format_lm as format_lm
from kaldiext.stages.lang.get_prons import GetPronsOptions as GetPronsOptions
from kaldiext.stages.lang.get_prons import get_prons as get_prons
from kaldiext.stages.lang.prepare_lang import PrepareLangOptions as PrepareLangOptions
from kaldiext.stages.lang.prepare_lang import prepare_lang as prepare_lang
from kaldiext.stages.lm.build_const_arpa_lm import (
    BuildConstArpaLmOptions as BuildConstArpaLmOptions,
)
from kaldiext.stages.lm.build_const_arpa_lm import build_const_arpa_lm as build_const_arpa_lm
from kaldiext.stages.lm.interpolate_lms import InterpolateLmsOptions as InterpolateLmsOptions
from kaldiext.stages.lm.interpolate_lms import interpolate_lms as interpolate_lms
from kaldiext.stages.lm.perplexity import PerplexityOptions as PerplexityOptions
from kaldiext.stages.lm.perplexity import perplexity as perplexity
from kaldiext.stages.lm.train_class_lm import TrainClassLmOptions as TrainClassLmOptions
from kaldiext.stages.lm.train_class_lm import train_class_lm as train_class_lm
from kaldiext.stages.lm.train_lm import TrainLmOptions as TrainLmOptions
from kaldiext.stages.lm.train_lm import train_lm as train_lm
from kaldiext.stages.ml.train_deltas import TrainDeltasOptions as TrainDeltasOptions
from kaldiext.stages.ml.train_deltas import train_deltas as train_deltas
from kaldiext.stages.ml.train_lda_mllt import TrainLdaMlltOptions as TrainLdaMlltOptions
from kaldiext.stages.ml.train_lda_mllt import train_lda_mllt as train_lda_mllt
from kaldiext.stages.ml.train_mono import TrainMonoOptions as TrainMonoOptions
from kaldiext.stages.ml.train_mono import train_mono as train_mono
from kaldiext.stages.ml.train_sat import TrainSatOptions as TrainSatOptions
from kaldiext.stages.ml.train_sat import train_sat as train_sat
from kaldiext.stages.prepare.make_fmmi_feats import MakeFmmiFeatsOptions as MakeFmmiFeatsOptions
from kaldiext.stages.prepare.make_fmmi_feats import make_fmmi_feats as make_fmmi_feats
from kaldiext.stages.prepare.mkgraph import MkgraphOptions as MkgraphOptions
from kaldiext.stages.prepare.mkgraph import mkgraph as mkgraph
from kaldiext.stages.prepare.select_confident import (
    SelectConfidentOptions as SelectConfidentOptions,
)
from kaldiext.stages.prepare.select_confident import select_confident as select_confident
from kaldiext.stages.report import ReportOptions as ReportOptions
from kaldiext.stages.report import report as report
from kaldiext.stages.train.train_diag_ubm import TrainDiagUbmOptions as TrainDiagUbmOptions
from kaldiext.stages.train.train_diag_ubm import train_diag_ubm as train_diag_ubm
from kaldiext.stages.train.train_disc_map import TrainDiscMapOptions as TrainDiscMapOptions
from kaldiext.stages.train.train_disc_map import train_disc_map as train_disc_map
from kaldiext.stages.train.train_dsat import TrainDsatOptions as TrainDsatOptions
from kaldiext.stages.train.train_dsat import train_dsat as train_dsat
from kaldiext.stages.train.train_fmpe import TrainFmpeOptions as TrainFmpeOptions
from kaldiext.stages.train.train_fmpe import train_fmpe as train_fmpe
from kaldiext.stages.train.train_hlda import TrainHldaOptions as TrainHldaOptions
from kaldiext.stages.train.train_hlda import train_hlda as train_hlda
from kaldiext.stages.train.train_mixtures import TrainMixturesOptions as TrainMixturesOptions
from kaldiext.stages.train.train_mixtures import train_mixtures as train_mixtures
from kaldiext.stages.train.train_mmi import TrainMmiOptions as TrainMmiOptions
from kaldiext.stages.train.train_mmi import train_mmi as train_mmi
from kaldiext.stages.train.train_mmi_fmmi import TrainMmiFmmiOptions as TrainMmiFmmiOptions
from kaldiext.stages.train.train_mmi_fmmi import train_mmi_fmmi as train_mmi_fmmi
from kaldiext.stages.train.train_mmi_fmmi_indirect import (
    TrainMmiFmmiIndirectOptions as TrainMmiFmmiIndirectOptions,
)
from kaldiext.stages.train.train_mmi_fmmi_indirect import (
    train_mmi_fmmi_indirect as train_mmi_fmmi_indirect,
)
from kaldiext.stages.train.train_mpe import TrainMpeOptions as TrainMpeOptions
from kaldiext.stages.train.train_mpe import train_mpe as train_mpe
from kaldiext.stages.train.train_nn_fmmi import TrainNnFmmiOptions as TrainNnFmmiOptions
from kaldiext.stages.train.train_nn_fmmi import train_nn_fmmi as train_nn_fmmi
from kaldiext.stages.train.train_smbr import TrainSmbrOptions as TrainSmbrOptions
from kaldiext.stages.train.train_smbr import train_smbr as train_smbr
from kaldiext.stages.train.train_spam import TrainSpamOptions as TrainSpamOptions
from kaldiext.stages.train.train_spam import train_spam as train_spam
from kaldiext.stages.train.train_tdnn import TrainTdnnOptions as TrainTdnnOptions
from kaldiext.stages.train.train_tdnn import train_tdnn as train_tdnn
from kaldiext.stages.whole.align import AlignOptions as AlignOptions
from kaldiext.stages.whole.align import align as align
from kaldiext.stages.whole.train import TrainOptions as TrainOptions
from kaldiext.stages.whole.train import train as train
from kaldiext.stages.whole.transcribe import TranscribeOptions as TranscribeOptions
from kaldiext.stages.whole.transcribe import transcribe as transcribe
from kaldiext.system.files import read_transform as read_transform
from kaldiext.training.loop import TrainingResult as TrainingResult
from kaldiext.version import __version__ as __version__

"""The pure Gibbs kernel for a program of one's own, for SV and FactorSV."""

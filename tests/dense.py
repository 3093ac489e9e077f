"""The paper's equations with dense NumPy matrices, line by line. Nothing is imported from ftnwaft."""

import numpy as np
from scipy.integrate import quad


def rrc(t, rolloff):
    if abs(t) < 1e-12:
        return 1 - rolloff + 4 * rolloff / np.pi
    if abs(abs(4 * rolloff * t) - 1) < 1e-9:
        angle = np.pi / (4 * rolloff)
        return rolloff / np.sqrt(2) * ((1 + 2 / np.pi) * np.sin(angle) + (1 - 2 / np.pi) * np.cos(angle))
    top = np.sin(np.pi * t * (1 - rolloff)) + 4 * rolloff * t * np.cos(np.pi * t * (1 + rolloff))
    return top / (np.pi * t * (1 - (4 * rolloff * t) ** 2))


def pulse(compression, rolloff=0.3, q=4, span=8):
    half = span * q // 2
    taps = np.array([rrc(compression * k / q, rolloff) for k in range(-half, half + 1)])
    return taps * np.sqrt(q / np.sum(taps**2))


def shaping_matrix(taps, n, q=4):
    matrix = np.zeros((n * q, n))
    for symbol in range(n):
        for k, tap in enumerate(taps):
            matrix[(symbol * q + k - len(taps) // 2) % (n * q), symbol] += tap
    return matrix


def branches(n, alpha, beta):
    """B_k of W(−alpha, beta)."""
    index = np.arange(n)
    dft = np.exp(-2j * np.pi * np.outer(index, index) / n) / np.sqrt(n)
    chirp = np.diag(np.exp(2j * np.pi * beta * index**2))
    result = []
    for k in range(4):
        x = (-alpha - k) * np.pi / 4
        weight = np.cos(x) * np.cos(2 * x) * np.exp(3j * x)
        result.append(weight * chirp.conj().T @ np.linalg.matrix_power(dft, k) @ chirp)
    return result


def channel_matrix(n, gains, delays, dopplers):
    matrix = np.zeros((n, n), complex)
    for gain, delay, doppler in zip(gains, delays, dopplers, strict=True):
        for m in range(n):
            matrix[m, (m - int(delay)) % n] += gain * np.exp(-2j * np.pi * doppler * m / n)
    return matrix


def rapp(x):
    return x / (1 + np.abs(x) ** 4) ** 0.25


def alphabet(order):
    side = int(np.sqrt(order))
    levels = np.arange(1 - side, side, 2)
    points = (levels[:, None] + 1j * levels).ravel()
    return points / np.sqrt(np.mean(np.abs(points) ** 2))


class DenseLink:
    def __init__(self, n, qam=4, alpha=0.9, xi=0.9, ibo_db=4.0):
        self.n, self.points = n, alphabet(qam)
        self.B = branches(n, alpha, 7 / (2 * n))
        self.W = sum(self.B)
        self.transmit = shaping_matrix(pulse(xi), n)
        self.receive = shaping_matrix(pulse(1.0), n).T / 4
        self.G = self.receive @ self.transmit
        self.gamma = 10 ** (-ibo_db / 20)
        p = self.gamma**2
        integral = quad(lambda r: rapp(r) * r * 2 * r / p * np.exp(-r * r / p), 0, np.inf, epsabs=1e-13, epsrel=1e-13)
        self.kappa = self.gamma * integral[0] / p

    def linear_model(self, H):
        return self.kappa * H @ self.G @ self.W

    def physical(self, x, gains, delays, dopplers):
        """The oversampled chain in the time domain, for a guard that is long enough."""
        amplified = rapp(self.gamma * self.transmit @ self.W @ x)
        taps, r = pulse(1.0) / 4, np.zeros(self.n, complex)
        for m in range(self.n):
            k = 4 * m + np.arange(-16, 17)
            for gain, delay, doppler in zip(gains, delays, dopplers, strict=True):
                faded = gain * np.exp(-2j * np.pi * doppler * k / (4 * self.n))
                r[m] += taps @ (faded * amplified[(k - 4 * int(delay)) % (4 * self.n)])
        return r

    def algorithm_1(self, r, H, sigma2, layers, damping=0.6, rho=0.25, cancel=True):
        """Yields μ_x, μ_x^pri and ν_x^pri of each iteration."""
        n, B, G, A = self.n, self.B, self.G, self.kappa * H
        mu, nu = np.zeros(n, complex), np.ones(n)
        c = [np.linalg.norm(b) ** 2 / n for b in B]
        active = [k for k in range(4) if c[k] >= 1e-12]
        for lam, rho_t in zip(np.broadcast_to(damping, layers), np.broadcast_to(rho, layers), strict=True):
            waveform = self.transmit @ self.W @ mu
            d_eq = cancel * H @ self.receive @ (rapp(self.gamma * waveform) - self.kappa * waveform)
            r_c = r - d_eq
            sigma2_res = sigma2 + rho_t * np.mean(np.abs(d_eq) ** 2)
            mu_z = {k: B[k] @ mu for k in active}
            nu_z = {k: np.abs(B[k]) ** 2 @ nu for k in active}
            mu_p = {k: G @ mu_z[k] for k in active}
            nu_p = {k: np.abs(G) ** 2 @ nu_z[k] for k in active}
            mu_x, nu_x = [], []
            for k in active:
                r_k = r_c - sum(A @ mu_p[i] for i in active if i != k)
                sigma2_k = sigma2_res * np.ones(n) + sum(np.abs(A) ** 2 @ nu_p[i] for i in active if i != k)
                mu_p_post, nu_p_post = projection(r_k, A, mu_p[k], nu_p[k], sigma2_k)
                mu_z_post, nu_z_post = projection(mu_p_post, G, mu_z[k], nu_z[k], nu_p_post)
                mu_x.append(B[k].conj().T @ mu_z_post / c[k])
                nu_x.append(np.abs(B[k].conj().T / c[k]) ** 2 @ nu_z_post)
            nu_pri = 1 / sum(1 / v for v in nu_x)
            mu_pri = nu_pri * sum(m / v for m, v in zip(mu_x, nu_x, strict=True))
            exponent = -(np.abs(self.points - mu_pri[:, None]) ** 2) / nu_pri[:, None]
            P = np.exp(exponent - exponent.max(1, keepdims=True))
            P /= P.sum(1, keepdims=True)
            mu_hat = P @ self.points
            nu_hat = P @ np.abs(self.points) ** 2 - np.abs(mu_hat) ** 2
            mu, nu = lam * mu_hat + (1 - lam) * mu, lam * nu_hat + (1 - lam) * nu
            yield mu, mu_pri, nu_pri


def projection(y, A, mu, v, sigma2):
    edges = np.abs(A) ** 2 * v
    zeta = sigma2[:, None] + edges @ (1 - np.eye(len(v)))
    v_post = 1 / np.sum(np.abs(A) ** 2 / zeta, axis=0)
    return mu + v_post * np.sum(A.conj() * (y - A @ mu)[:, None] / zeta, axis=0), v_post
